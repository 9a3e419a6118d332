from lmv.cli import main

main()
