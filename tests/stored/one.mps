* pyomo-bilevel: version 1
* pyomo-bilevel: negate leader
* pyomo-bilevel: negate follower
* pyomo-bilevel: constant 5.0
* pyomo-bilevel: term x -3.0
NAME one FREE
ROWS
 N objective
 G range
 L follower.rows[1]
 L follower.rows[2]
 L follower.rows[3]
 G follower.rows[4]
COLUMNS
 marker 'MARKER' 'INTORG'
 x objective -1
 x range 1
 x follower.rows[1] -25
 x follower.rows[2] 1
 x follower.rows[3] 2
 x follower.rows[4] 2
 follower.y objective -10
 follower.y range 1
 follower.y follower.rows[1] 20
 follower.y follower.rows[2] 2
 follower.y follower.rows[3] -1
 follower.y follower.rows[4] 10
 marker 'MARKER' 'INTEND'
RHS
 rhs objective 7
 rhs range 1
 rhs follower.rows[1] 30
 rhs follower.rows[2] 10
 rhs follower.rows[3] 15
 rhs follower.rows[4] 15
RANGES
 ranges range 8
BOUNDS
 LO bound x 0
 PL bound x
 LO bound follower.y 0
 PL bound follower.y
ENDATA
