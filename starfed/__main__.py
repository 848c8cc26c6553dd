from starfed.cli import main

main()
