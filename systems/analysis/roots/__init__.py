"""The roots of many equations det(1 - L(s)) = 0 at once, from values of L alone."""
