"""`python -m episense`."""

from .cli.main import main

main()
