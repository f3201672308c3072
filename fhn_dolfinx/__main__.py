from .cli.arguments import main

main()
