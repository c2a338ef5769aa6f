from cvxrecover.cli import main

main()
