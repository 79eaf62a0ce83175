"""Equipment as the optional pypowsybl package imports it, from CGMES, XIIDM and UCTE.

Branch flows equal pypowsybl 1.17's within 1e-10 p.u. on ENTSO-E's MicroGrid and MiniGrid conformity
models, at the voltages of its power flow and at three sets of tap positions.
`tests/formats/test_cgmes.py` makes that comparison, and demands 1e-6.
"""
