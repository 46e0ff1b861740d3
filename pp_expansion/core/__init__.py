"""What every other layer needs: errors, the horizon, discounting, wording and compiling."""

VERSION = "0.1.0"
