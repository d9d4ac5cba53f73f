from dagnats.cli import main

main()
