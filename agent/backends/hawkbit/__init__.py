"""Eclipse hawkBit's Direct Device Integration API (DDI), version 1."""
