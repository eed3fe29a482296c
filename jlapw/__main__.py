"""python -m jlapw"""

from jlapw.cli.main import main

main()
