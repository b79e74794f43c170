"""Stand-ins for real strain, lines and GWOSC, for the quick modes, the studies and the tests."""
