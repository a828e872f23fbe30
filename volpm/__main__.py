"""``python -m volpm`` is the command ``volpm``."""

from volpm.cli import main

if __name__ == "__main__":
    main()
