"""The linear system of one Gauss–Newton step, solved by pCG on two sparse factors."""
