from enkbs.cli import main

main()
