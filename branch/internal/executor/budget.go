package executor

// budget is how much more work may be done on ranges before the branch's other work has had its turn. Its unit is the time that it
// takes to add one account to a sum. It is counted in work and not in time, so that a seed of the simulator replays.
type budget int

// rowCost is what it costs to list one key.
const rowCost = 16

// SetBudget sets the budget, in accounts added up. A scan or a sum that does not fit in it yields.
func (e *Executor[O]) SetBudget(accounts int) { e.budget = budget(accounts) }

// HasBudget reports whether any of the budget is left.
func (e *Executor[O]) HasBudget() bool { return e.budget > 0 }
