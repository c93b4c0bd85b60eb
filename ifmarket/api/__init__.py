"""One module for each job: its public function, and the result that it returns."""
