"""One owner's best offers when demand and its rivals are uncertain."""
