"""Equipment as the optional pypowsybl package imports it, from CGMES, XIIDM and UCTE."""
