"""The command line: arguments in, tables out.

Its modules import the library inside their functions, so that help appears at once and each
command loads only what it uses.
"""


def main() -> None:
    """Run the command ``volpm``."""
    from volpm.cli.app import app

    app(prog_name="volpm")
