debian zsh fish
