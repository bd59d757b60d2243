"""One criterion a file. Thresholds on margins are in units of the path score F."""
