"""The parts of scripts/bench, and the lab that they run in."""
