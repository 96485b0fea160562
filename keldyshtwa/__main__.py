"""`python -m keldyshtwa` is the command `keldyshtwa`."""

from .command import main

raise SystemExit(main())
