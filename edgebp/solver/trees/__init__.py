"""The trees that messages pass along: between areas, and between the clusters inside one."""
