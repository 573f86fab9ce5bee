package audit

// The channels by which a child's keys change.
const (
	ByBootstrap   Channel = "bootstrap"
	ByKeysFolder  Channel = "keys-folder"
	ByKeysCommand Channel = "keys-command"
)
