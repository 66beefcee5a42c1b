"""Runs the command line as ``python -m phsim``."""

from phsim.cli.main import main

raise SystemExit(main())
