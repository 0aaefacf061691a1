"""python -m dlcm_cli"""

from dlcm_cli.cli.app import main

if __name__ == "__main__":
    main()
