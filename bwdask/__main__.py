from bwdask.cli import main

main()
