"""Each question has a folder, with its public function, its search and its result."""
