"""What runs the method: one interface, the back ends behind it, and the choice among them."""
