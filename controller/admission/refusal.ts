/** Why an object is not admitted, and how to mend it. The user reads the message as it is. */
export class Refusal extends Error {
  override readonly name = "Refusal";
}
