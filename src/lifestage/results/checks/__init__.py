"""Default checks for values that are numbers, and wrong all the same. Each gives a warning."""
