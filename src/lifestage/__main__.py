"""`python -m lifestage` is the `lifestage` command."""

from lifestage.cli import app

if __name__ == "__main__":
    app(prog_name="lifestage")
