"""The clock by which all deadlines go. The tests stop it, so that none depends on the speed of the machine."""

import time

now = time.monotonic
