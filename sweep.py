"""See README.md, or run with --help."""

from catalyst_lit.cli.sweep import main

if __name__ == "__main__":
    main()
