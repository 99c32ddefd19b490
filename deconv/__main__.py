"""`python -m deconv`."""

from deconv.cli import main

if __name__ == "__main__":
    main(prog_name="deconv")
