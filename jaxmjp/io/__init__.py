"""Tables, problem files, SBML and saved posteriors."""
