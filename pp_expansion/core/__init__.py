"""What every other layer needs: errors, the horizon and its rules, the count of work, threads and compiling."""

VERSION = "0.1.0"
