"""What `nested` and `schwarz` share: cuts through the states, the coarse level and the outer iteration."""
