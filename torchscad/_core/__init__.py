"""What every other part builds on: types, the back ends' interface, geometry, formulas and checks."""
