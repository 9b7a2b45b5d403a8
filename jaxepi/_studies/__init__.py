"""Study files: read (`document`), checked (`schema`, `study`), carried out (`verbs`) and stored (`results`)."""
