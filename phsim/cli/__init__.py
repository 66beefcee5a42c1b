"""The ``phsim`` command. A subcommand is a module with ``configure(parser)`` and ``run(args)``."""
