from sipua.cli.main import main

main()
