from lowtide_cli.main import main

main()
