from pyrossm.cli import main

main()
