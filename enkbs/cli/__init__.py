"""The `enkbs` command, with its flags, progress and summaries."""


def main() -> None:
    from enkbs.cli.commands import main as run

    run()
