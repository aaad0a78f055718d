"""`python -m ase_css` is the ase-css command."""

from .cli.main import main

raise SystemExit(main())
