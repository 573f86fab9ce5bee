package parent

import "time"

// State is how far a change has come on its way out.
type State string

// The states.
const (
	// Waiting is for a change that the webhook has not taken yet.
	Waiting State = "waiting"
	// Taken is for one that it has, but that the zone does not show yet.
	Taken State = "taken"
	// Sent is for one that the other primary may or may not have made.
	Sent State = "sent"
)

// QueuedChange is on its way to the webhook or the other primary.
type QueuedChange struct {
	Summary
	State State `json:"state"`
	// Attempts counts the failed deliveries since the server started.
	Attempts    int       `json:"attempts"`
	LastError   string    `json:"last_error,omitempty"`
	NextAttempt time.Time `json:"next_attempt,omitzero"`
}

// Queued lists the changes that the zone does not show yet, oldest first.
func (p *Parent) Queued() ([]QueuedChange, error) { return []QueuedChange{}, nil }
