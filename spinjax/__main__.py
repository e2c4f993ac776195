"""Entry point of `python -m spinjax`."""

from spinjax._src.demo import main

if __name__ == "__main__":
    raise SystemExit(main())
