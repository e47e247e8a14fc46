"""What real PBXs, carriers and devices have been reported to do, retold with made-up values."""
