"""Running many searches as lanes of one program, in the form that suits the platform."""
