package sim

// An episode is something rare that happens to one branch of a seed, once the seed's history has been checked. Either it would hardly
// come about by chance, or the history's check could not judge it. So it has checks of its own, on whatever state and thresholds the
// seed has.
type episode func(*fixture)

// episodesFor returns those that the seed's cluster can have. A seed picks one by its place in the list.
func episodesFor(f *fixture) []episode {
	all := []episode{
		reusePlainTextName, abandonPlainTextCommit, listForBackup, waitForBranches, expireUnderLock, restoreReservedKey, publishUnderKey,
		payAmongRangeLocks, leaveRestoreUnfinished,
	}
	hasChanges := f.keepsAllChanges() && !f.settings.shrunk("feed.memoryBytes")
	if hasChanges {
		all = append(all, watchFromAnywhere)
	}
	if !f.settings.durable {
		return append(all, startSecondOwner)
	}
	all = append(all,
		loseLogStart, damageLog, replaceLog, startInAnotherJetStream, startWithoutLog, stopInHandover, loseEvents, lagEvents,
		restoreSentEvent, expireInFullLog, startWithoutRegister, limitEvents, countStrayEvents,
	)
	if hasChanges {
		all = append(all, restoreLog, readAcrossOwners, skipStrayChanges, loseChanges, lowerChangeSizeLimit)
	}
	return all
}
