"""Components, ports, expressions, schedules and errors: what a model is written with."""
