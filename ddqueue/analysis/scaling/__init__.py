"""Strong and weak scaling studies: one fresh launch for each method and rank count."""
