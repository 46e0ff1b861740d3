"""The subcommands of `pp-expansion` beyond those that make and plan a study."""
