"""Each measure has one file, with its terms, their reduction and its wording."""
