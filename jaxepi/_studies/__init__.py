"""Study files: read (`document`), checked (`study`), carried out (`verbs`) and stored (`results`)."""
