// Package txn is a coordinator's record of a transaction, and the states that it goes through.
//
// A Txn is what a client sees: one or more requests, and an outcome. An Attempt is one try of it, under an ID of its own; a whole
// transaction may take several. A Part is an attempt's dealings with one branch. Their states change only by the methods named
// below, which stop the process if the change is not one of these.
//
// # A transaction
//
//	From                To       By      When
//	New, Open, Evicted  Working  Accept  a request has come
//	Working             Open     Reply   it has succeeded, and the client is to send another
//	Open                Evicted  Evict   its values are dropped for lack of room, and cannot be sent again
//	any but Ended       Ended    End     it has committed or aborted, or nobody can say
//
// Its Client is Sessionless for good, or else Attached until Detach makes it Acknowledged or Gone.
//
// # An attempt
//
// A transfer goes Ready, Voting, Committing, AwaitingClient, Finished. In full:
//
//	From                         To                By                             When
//	Ready                        AwaitingRoom      AwaitRoom                      its results may not fit
//	Ready                        AwaitingBranch    AwaitLink, AwaitUnknownBranch  a branch must be heard from first
//	Ready                        AwaitingSnapshot  AwaitSnapshot                  it is read-only, and has no snapshot yet
//	Ready, or any of those       Ready             Launch                         its request is tried, or tried again
//	Ready                        Executing         Execute                        the operations go out, and nothing else
//	Ready                        Gathering         Gather                         likewise, and the vote is to follow them
//	Ready, Executing, Gathering  Confirming        Confirm                        it ends without a vote
//	Ready, Gathering             Voting            Vote                           PREPARE goes out
//	Executing                    Ready             Txn.Reply                      the transaction stays open
//	Voting                       Resolving         Resolve                        somebody wants it aborted
//	Voting, Resolving            GivingUp          GiveUp                         a participant has lost its vote
//	Voting, Resolving, GivingUp  Committing        Commit                         all have voted YES, or one has committed
//	Committing                   AwaitingClient    AwaitClient                    all have logged the commit
//	AwaitingClient               Forgetting        Forget                         the client has not come back
//	Voting, Resolving, GivingUp  Forgetting        Forget                         all have answered, and nobody can say
//	any before PREPARE           Aborting          Abort                          for any reason
//	Voting, Resolving, GivingUp  Aborting          Abort                          only if a participant has refused
//	Aborting, Forgetting         Finished          Table.Finish                   the branches have been told
//	Executing, Confirming        Finished          Table.Finish                   it has committed, and only read
//	Committing, AwaitingClient   Finished          Table.Finish                   all have logged it, and the client has heard
//
// An attempt may outlive its transaction's outcome: it goes on after a commit, and after the client was told "unknown".
//
// # A part
//
// A part is idle until its attempt sends the branch a message that needs an answer. Then it is sent; or received, once the branch
// has said that the request waits for a lock. The answer makes it idle again.
//
// The package sends nothing, and decides nothing: manager, launch and twophase do. Of the coordinator's packages it imports budget,
// idempotency and slowlog, which each own a field of a Txn; and cluster and snapshotter.
package txn
