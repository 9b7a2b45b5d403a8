import sys

from jaxepi._cli import main

sys.exit(main())
