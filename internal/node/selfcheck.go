package node

// SelfCheck is why a branch refuses a transaction whose changes are not those that its operations ask for.
const SelfCheck = "it has failed its self-check"
